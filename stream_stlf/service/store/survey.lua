-- What is on the move. KEYS: about, homes, wanted; then the arrivals of some partitions.
-- ARGV: a fresh id for a directory that has none, and the number of partitions that the topic has now.
local about = redis.call('HMGET', KEYS[1], 'id', 'partitions')
local id, partitions = about[1] or ARGV[1], math.max(tonumber(about[2]) or 0, tonumber(ARGV[2]))
if not about[1] or partitions ~= tonumber(about[2]) then
  redis.call('HSET', KEYS[1], 'id', id, 'partitions', partitions)
end

local wanted, wants, arrivals = redis.call('HGETALL', KEYS[3]), {}, {}
for index = 1, #wanted, 2 do
  local meter = string.match(wanted[index], '^%d+:(.*)$')
  local lease = redis.call('HGET', KEYS[2], meter)
  if lease then wants[#wants + 1] = {meter, lease, wanted[index + 1]} end
end
for index = 4, #KEYS do arrivals[index - 3] = redis.call('HKEYS', KEYS[index]) end
return {id, partitions, wants, arrivals}
