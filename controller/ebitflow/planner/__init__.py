"""Finds protocols and shares links among them. A library: no asyncio and no gRPC."""
