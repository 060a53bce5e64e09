"""What makes a solve one node for autograd, `torch.func` and the compiler."""
