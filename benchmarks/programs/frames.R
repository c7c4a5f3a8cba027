# A load for R: derives columns of a data frame, filters it, sorts it and sums it by group.
# Usage: frames.R SCALE
set.seed(1)
rows <- 100 + as.integer(600000 * as.numeric(commandArgs(TRUE)[1]))
sales <- data.frame(shop = sample.int(1000, rows, TRUE), price = runif(rows), count = rpois(rows, 3))
for (round in 1:4) {
  sales$total <- sales$price * sales$count * (1 + round / 10) + sqrt(sales$price)
  large <- sales[sales$total > 1, ]
  large <- large[order(large$shop, large$total), ]
  cat(nrow(large), format(sum(rowsum(large$total, large$shop)), digits = 10), "\n")
}
