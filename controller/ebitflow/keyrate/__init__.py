"""How much key a block of pairs holds, and how much one should come to hold."""
