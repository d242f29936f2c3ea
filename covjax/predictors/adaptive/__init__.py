"""The parts of `auto`: mixtures of memories that follow their own errors."""
