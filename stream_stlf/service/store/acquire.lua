-- Become a partition's owner, which fences out the last one. KEYS: head. ARGV: the new owner's token.
redis.call('HSET', KEYS[1], 'owner', ARGV[1], 'write', 0)
local epoch = redis.call('HINCRBY', KEYS[1], 'epoch', 1)
local position = redis.call('HMGET', KEYS[1], 'offset', 'topic_id')
return {epoch, position[1] or '', position[2] or ''}
