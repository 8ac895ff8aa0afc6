"""Work made of many evaluations or optimisations: Hessians, campaigns, the shortest duration."""
