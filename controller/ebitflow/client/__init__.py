"""The typed client of the controller, with asyncio and without."""
