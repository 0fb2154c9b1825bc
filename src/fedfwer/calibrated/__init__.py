"""The null-calibrated rule: scores, their exact null distribution, and corrections."""
