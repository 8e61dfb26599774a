"""The equilibrium: compiled kernels, their PyTensor Ops, `solve` and `equilibrium`."""
