import numpy as np
import pandas as pd
import pytest

import covjax as cj
from bench.intraday import divergence, simulate

TIMES = pd.to_datetime([f"2020-01-0{day} {hour}:00" for day in (2, 3, 6) for hour in (10, 11, 12)])
LOGS = pd.DataFrame(
    {"A": [0, 1, 3, 4, np.nan, 2, 2, 3, 3], "B": [0, 2, 1, np.nan, np.nan, np.nan, np.nan, 5, 4]}, TIMES
)


def test_nights_and_gaps_by_hand():
    y, x = cj.realized(np.exp(LOGS))
    np.testing.assert_allclose(y, [[np.nan, np.nan], [-1, np.nan], [1, 3]])
    np.testing.assert_allclose(x.iloc[1:], [[5, np.nan, np.nan], [1, 0, 17]], atol=1e-12)
    y, x = cj.realized(np.exp(LOGS), overnight=False, lags=1)
    np.testing.assert_allclose([*y.iloc[0], *x.iloc[0]], [3, 1, 5 + 2, 0 + 1.5, 5 - 2])
    returns = LOGS.ffill().diff().where(LOGS.notna())
    pd.testing.assert_frame_equal(
        cj.realized(returns, prices=False).covariances[1:], cj.realized(np.exp(LOGS)).covariances[1:]
    )
    with pytest.raises(ValueError, match="prices=False"):
        cj.realized(returns)


def test_realized_ewma_is_pandas_average_and_beats_its_daily_twin():
    prices, truth = simulate(400)
    y, x = cj.realized(prices)
    np.testing.assert_allclose(
        cj.predict(cj.realized_ewma(5), y, x).covariance.to_numpy()[np.triu_indices(5)],
        x.ewm(halflife=5).mean().iloc[-1],
    )

    def distance(model):
        return divergence(cj.forecast(model, y.to_numpy(), x.to_numpy()).covariance[100:], truth[100:])

    best_daily = min(distance(cj.ewma(halflife)) for halflife in (10, 20, 40, 80))
    assert max(distance(cj.realized_ewma(3)), distance(cj.cm_realized_ewma())) < best_daily


def test_real_trades(public_data):
    public_data("stock_market_1min_prices.csv")
    trades = pd.read_csv(public_data.folder / "trades3_intraday.csv", parse_dates=["Timestamp"])
    prices = trades.pivot_table("Price", "Timestamp", "Symbol", "last")

    def correlation(every, lags):
        day = cj.realized(prices, every, overnight=False, lags=lags).covariances.iloc[0]
        return day["AAA", "ETF"] / (day["AAA", "AAA"] * day["ETF", "ETF"]) ** 0.5

    # Epps's effect: trades at different moments hide the correlation, until lags or longer intervals bring it back.
    assert correlation("1s", 0) < 0.5 * correlation("5min", 0) < correlation("1s", 60)


def test_a_days_own_matrix_is_kept_from_models_that_read_features():
    y, x = cj.realized(simulate(100)[0])
    with pytest.raises(ValueError, match="would see the day"):
        cj.compare([cj.realized_ewma(5), cj.auto()], y, x)
