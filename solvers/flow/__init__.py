"""The validated flow of x' = F(x) over one step, as graphs."""
