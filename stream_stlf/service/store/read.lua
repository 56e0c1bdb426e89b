-- One meter's snapshot and journal at the same instant. KEYS: meters, snapshot, journal. ARGV: meter.
if redis.call('SISMEMBER', KEYS[1], ARGV[1]) == 0 then return {} end
return {redis.call('GET', KEYS[2]) or '', redis.call('LRANGE', KEYS[3], 0, -1)}
