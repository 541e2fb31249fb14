"""An estimator as plain C: its step, a header to read, and a test to run on the target."""
