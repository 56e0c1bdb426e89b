"""Everything in Redis: each partition's state and offset, which partition holds a meter, and what is published."""
