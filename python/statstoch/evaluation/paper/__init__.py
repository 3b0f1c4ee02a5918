"""The figures of Qi and Harlim (arXiv:2208.10612), redrawn from fresh runs."""
