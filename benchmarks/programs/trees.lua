-- A load for Lua: builds and drops trees of tables, and keeps an index of strings that grows.
-- Usage: trees.lua SCALE

local function build(depth, label)
  if depth == 0 then return {name = label} end
  return {build(depth - 1, label .. "l"), build(depth - 1, label .. "r")}
end

local function leaves(tree, found)
  if tree.name then found[#found + 1] = tree.name end
  for _, branch in ipairs(tree) do leaves(branch, found) end
  return found
end

local index, total = {}, 0
for round = 1, 1 + math.floor(160 * tonumber(arg[1])) do
  local tree = build(8 + round % 6, tostring(round))
  index[round % 40] = tree
  total = total + #table.concat(leaves(tree, {}), " ")
end
print(total)
