"""The named nonlinear models, and least squares for them."""
