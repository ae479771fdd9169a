"""What every algorithm needs: backends, checks, factorisations, truncation, L-BFGS.

Nothing here knows of entanglement or imports quimb. Start with `backend`.
"""
