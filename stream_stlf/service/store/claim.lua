-- Make a partition the home of meters that have none, and ask for those that live elsewhere.
-- KEYS: homes, wanted, the partition's arrivals.
-- ARGV: partition, a fresh lease, room for new meters; then each meter and its place in line ('' asks for nothing).
-- Returns each meter's home, or -1 if it has yet to be taken from the arrivals, or -2 if there is no room for it.
local partition, room, homes = ARGV[1], tonumber(ARGV[3]), {}
for index = 4, #ARGV, 2 do
  local meter, order = ARGV[index], ARGV[index + 1]
  local lease = redis.call('HGET', KEYS[1], meter)
  if not lease and room > 0 then
    lease, room = ARGV[2], room - 1
    redis.call('HSET', KEYS[1], meter, lease)
  end
  local home = lease and string.match(lease, '^%d+') or -2
  if home == partition then
    redis.call('HDEL', KEYS[2], partition .. ':' .. meter)
    if redis.call('HEXISTS', KEYS[3], meter) == 1 then home = -1 end
  elseif lease and order ~= '' then
    redis.call('HSET', KEYS[2], partition .. ':' .. meter, order)
  end
  homes[#homes + 1] = tonumber(home)
end
return homes
