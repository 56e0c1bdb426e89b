-- List meters and tell subscribers. KEYS: ranking, sources, risks, summaries.
-- ARGV: channel, scope; then each meter, its score, its risk ('' if it has no limit) and its summary.
for index, key in ipairs(KEYS) do
  local found = redis.call('TYPE', key).ok
  if found ~= 'none' and found ~= (index % 2 == 0 and 'hash' or 'zset') then redis.call('DEL', key) end
end
local any_risk = redis.call('EXISTS', KEYS[3]) == 1
for index = 3, #ARGV, 4 do
  redis.call('ZADD', KEYS[1], ARGV[index + 1], ARGV[index])
  redis.call('HSET', KEYS[2], ARGV[index], ARGV[2])
  redis.call('HSET', KEYS[4], ARGV[index], ARGV[index + 3])
  if ARGV[index + 2] ~= '' then
    redis.call('ZADD', KEYS[3], ARGV[index + 2], ARGV[index])
  elseif any_risk then
    redis.call('ZREM', KEYS[3], ARGV[index])
  end
  redis.call('PUBLISH', ARGV[1], ARGV[index])
end
