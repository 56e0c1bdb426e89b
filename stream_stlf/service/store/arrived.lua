-- Drop the copy of a meter that its new home has saved. KEYS: homes, arrivals. ARGV: meter, lease.
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
return redis.call('HDEL', KEYS[2], ARGV[1])
