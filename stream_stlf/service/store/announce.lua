-- List meters and tell subscribers. KEYS: ranking, sources. ARGV: channel, scope; then each meter and its score.
for index = 3, #ARGV, 2 do
  redis.call('ZADD', KEYS[1], ARGV[index + 1], ARGV[index])
  redis.call('HSET', KEYS[2], ARGV[index], ARGV[2])
  redis.call('PUBLISH', ARGV[1], ARGV[index])
end
