"""Results as text, figures, pages and folders. No numerics."""
