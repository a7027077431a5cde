# Put your recipe's search settings here. conf/default.yaml at the top of the checkout lists the rest.
search:
  acwt: 0.05
  beam: 13
  max_active: 1000
