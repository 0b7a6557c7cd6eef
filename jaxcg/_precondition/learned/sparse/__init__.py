"""The sparse Hessian of a sum over elements, edges or observations, as a preconditioner."""
