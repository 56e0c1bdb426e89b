-- Become a partition's owner, which fences out the last one. A key of the wrong type counts as lost.
-- KEYS: head, meters, leaving, trails, sites. ARGV: the new owner's token.
for index, key in ipairs(KEYS) do
  local found = redis.call('TYPE', key).ok
  if found ~= 'none' and found ~= (index == 2 and 'set' or 'hash') then redis.call('DEL', key) end
end
redis.call('HSET', KEYS[1], 'owner', ARGV[1], 'write', 0)
local epoch = redis.call('HINCRBY', KEYS[1], 'epoch', 1)
local position = redis.call('HMGET', KEYS[1], 'offset', 'topic_id')
return {epoch, position[1] or '', position[2] or ''}
