"""What the paper lacks. It calls the paper's part and wraps it, and the paper's part knows nothing of it."""
