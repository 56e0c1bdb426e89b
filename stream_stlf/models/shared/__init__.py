"""The member `shared`: cheap experts for each meter, weighed by one small network that all meters have in common."""
