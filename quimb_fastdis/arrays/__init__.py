"""Plain arrays, through autoray. Nothing here imports quimb."""
