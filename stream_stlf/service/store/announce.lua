-- List meters and tell subscribers. KEYS: sources, summaries; then the sorted sets that order the meters.
-- ARGV: channel, scope; then each meter, its summary, and its rank in each of those sets ('' if it is not in it).
local exists = {}
for index, key in ipairs(KEYS) do
  local found = redis.call('TYPE', key).ok
  exists[index] = found == (index < 3 and 'hash' or 'zset')
  if found ~= 'none' and not exists[index] then redis.call('DEL', key) end
end
for first = 3, #ARGV, #KEYS do
  local meter = ARGV[first]
  redis.call('HSET', KEYS[1], meter, ARGV[2])
  redis.call('HSET', KEYS[2], meter, ARGV[first + 1])
  for index = 3, #KEYS do
    local rank = ARGV[first + index - 1]
    if rank ~= '' then
      redis.call('ZADD', KEYS[index], rank, meter)
    elseif exists[index] then
      redis.call('ZREM', KEYS[index], meter)
    end
  end
  redis.call('PUBLISH', ARGV[1], meter)
end
