"""The field trial: the real programs on a failing network, judged from outside."""
