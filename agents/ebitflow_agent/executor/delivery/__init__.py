"""What becomes of finished pairs: handover, and counts on which both ends agree."""
