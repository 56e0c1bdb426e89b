-- Drop the copies of meters that the directory has taken over. KEYS: head, leaving. ARGV: owner, then meters.
if redis.pcall('HGET', KEYS[1], 'owner') ~= ARGV[1] then return 0 end
for index = 2, #ARGV do redis.call('HDEL', KEYS[2], ARGV[index]) end
return 1
