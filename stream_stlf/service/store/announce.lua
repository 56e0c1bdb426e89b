-- List meters and tell subscribers. KEYS: ranking, sources, risks.
-- ARGV: channel, scope; then each meter, its score, and its risk, which is '' if it has no limit.
for index, key in ipairs(KEYS) do
  local found = redis.call('TYPE', key).ok
  if found ~= 'none' and found ~= (index == 2 and 'hash' or 'zset') then redis.call('DEL', key) end
end
local any_risk = redis.call('EXISTS', KEYS[3]) == 1
for index = 3, #ARGV, 3 do
  redis.call('ZADD', KEYS[1], ARGV[index + 1], ARGV[index])
  redis.call('HSET', KEYS[2], ARGV[index], ARGV[2])
  if ARGV[index + 2] ~= '' then
    redis.call('ZADD', KEYS[3], ARGV[index + 2], ARGV[index])
  elseif any_risk then
    redis.call('ZREM', KEYS[3], ARGV[index])
  end
  redis.call('PUBLISH', ARGV[1], ARGV[index])
end
