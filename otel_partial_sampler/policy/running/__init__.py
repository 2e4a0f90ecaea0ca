"""The counts and limits that give each span its probability.

Code that runs for every span passes its arguments by position. With keywords, a call takes about
25 ns longer, and building a named tuple about 130 ns longer.
"""
