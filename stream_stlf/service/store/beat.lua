-- Say that a worker lives, and ask which others do. KEYS: workers. ARGV: its id, what it says of itself, its seconds.
-- Each value is the time until which it counts, by Redis's clock, then a space, and then what it said.
local now, living = tonumber(redis.call('TIME')[1]), {}
if redis.call('TYPE', KEYS[1]).ok ~= 'hash' then redis.call('DEL', KEYS[1]) end
local found = redis.call('HGETALL', KEYS[1])
for index = 1, #found, 2 do
  local until_, said = string.match(found[index + 1], '^(%d+) (.*)$')
  if not until_ or tonumber(until_) < now or found[index] == ARGV[1] then
    redis.call('HDEL', KEYS[1], found[index])
  else
    living[#living + 1] = said
  end
end
if tonumber(ARGV[3]) > 0 then redis.call('HSET', KEYS[1], ARGV[1], (now + ARGV[3]) .. ' ' .. ARGV[2]) end
return living
