-- Change a partition's meters and move its offset, all or nothing, and only once.
-- KEYS: head, meters, leaving, trails, sites; then a snapshot key and a journal key for each change.
-- ARGV: owner, the write's number, offset, topic id; then for each change its kind, meter and value, the mark of the
-- meter's place ('' if it has to catch up), and the length that its journal should have.
-- An empty owner is an edit by a command: it always applies, and makes the worker load the partition again.
-- Returns the meters whose keys were found damaged ('' for the sites), or 0
-- if the state is no longer what the writer holds.
local head, meters, leaving, trails, sites = unpack(KEYS, 1, 5)
local owner, number, damaged = ARGV[1], tonumber(ARGV[2]), {}
local function type_of(key) return redis.call('TYPE', key).ok end

-- Redis does not undo a script that fails, so no command below may meet a key of the wrong type.
for index = 1, 5 do
  local found = type_of(KEYS[index])
  if found ~= 'none' and found ~= (index == 2 and 'set' or 'hash') then
    if owner ~= '' then return 0 end
    redis.call('DEL', KEYS[index])
  end
end
if owner ~= '' then
  local current = redis.call('HMGET', head, 'owner', 'write')
  if current[1] ~= owner then return 0 end
  if tonumber(current[2]) == number then return damaged end
  if tonumber(current[2]) ~= number - 1 then return 0 end
end

-- A full Redis refuses only a script's first write, and only if it adds data. So each change adds before it removes,
-- except for forgetting, which has to work then.
for change = 1, (#KEYS - 5) / 2 do
  local snapshot, journal = KEYS[4 + 2 * change], KEYS[5 + 2 * change]
  local kind, meter, value, mark, length = unpack(ARGV, 5 * change, 5 * change + 4)
  if kind == 'append' or kind == 'snapshot' then
    redis.call('SADD', meters, meter)
    if kind == 'snapshot' then
      redis.call('SET', snapshot, value)
      redis.call('DEL', journal)
    else
      local is_list = type(redis.pcall('LLEN', journal)) == 'number'
      if not is_list or redis.call('RPUSH', journal, value) ~= tonumber(length) or type_of(snapshot) ~= 'string' then
        damaged[#damaged + 1] = meter
      end
    end
    redis.call('HSET', head, 'mark:' .. meter, mark)
  elseif kind == 'trail' then
    redis.call('HSET', trails, meter, value)
  elseif kind == 'site' then
    redis.call('HSET', sites, meter, value)
  elseif kind == 'expect' then
    if redis.call('HEXISTS', sites, meter) == 0 then damaged[#damaged + 1] = '' end
  elseif kind == 'drop' then
    redis.call('HDEL', sites, meter)
  else
    if kind == 'leave' then redis.call('HSET', leaving, meter, value) else redis.call('HDEL', trails, meter) end
    redis.call('DEL', snapshot, journal)
    redis.call('SREM', meters, meter)
    redis.call('HDEL', head, 'mark:' .. meter)
  end
  if owner == '' then redis.call('HDEL', leaving, meter) end
end

if owner == '' then
  redis.call('HSET', head, 'owner', '')
else
  redis.call('HSET', head, 'write', number, 'offset', ARGV[3], 'topic_id', ARGV[4])
end
return damaged
