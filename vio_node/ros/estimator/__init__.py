"""The node estimator."""
