"""What puts back the signal that a filter has lost. Each is `correct(result, noisy)`, in place."""
