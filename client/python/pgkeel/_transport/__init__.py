"""Moves messages over gRPC, and knows nothing of what they mean."""
