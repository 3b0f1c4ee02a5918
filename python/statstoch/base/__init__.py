"""The ground floor: argument checks, shared types, disk access and printed tables."""
