"""Turns gRPC's fork handlers off, which can be done only before gRPC is imported.

They resume the parent's calls in the child, and can crash even a child that never uses gRPC.
A program that wants them sets the variable itself.
"""

import os

os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
