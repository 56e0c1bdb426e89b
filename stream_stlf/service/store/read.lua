-- Meters' snapshots, journals and marks at one instant. A key of the wrong type reads as a corrupt value.
-- KEYS: head; then a snapshot key and a journal key for each meter. ARGV: the meters.
local found = {}
for index, meter in ipairs(ARGV) do
  local snapshot, journal = redis.pcall('GET', KEYS[2 * index]), redis.pcall('LRANGE', KEYS[2 * index + 1], 0, -1)
  local mark = redis.pcall('HGET', KEYS[1], 'mark:' .. meter)
  found[index] = {type(snapshot) == 'table' and '?' or snapshot or '', journal.err and {''} or journal}
  if type(mark) == 'string' then found[index][3] = mark end
end
return found
