"""The controller: a decision core, and the asyncio shell that feeds it and sends for it."""
