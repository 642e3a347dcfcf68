"""How wrong an answer is: the search for a tolerance, studies, and the paper's assumptions."""
