-- A Wireshark dissector for rekeyd's datagrams, as docs/protocol.md lays them out.
-- It recognises them by their prefix, on any UDP port. It verifies and decrypts nothing.

local rekeyd = Proto("rekeyd", "rekeyd multicast rekeying")

local PREFIX_BYTES, SIGNATURE_BYTES, LINK_BYTES, WRAP_BYTES = 20, 64, 46, 48
local HEAD_STREAM, BLOCK_PACKETS = 0xffff, 35

---@type table<integer, string>
local KINDS = {
    "Head", "Data", "Parity", "Heartbeat", "Catch-up request", "Catch-up reply", "Catch-up refusal", "Sealed",
    "Notice",
}

---@type table<string, ProtoField>
local fields = {}

---@param make fun(filter: string, label: string, ...): ProtoField
---@param name string the field's name in filters, after "rekeyd."
---@param label string
local function define(make, name, label, ...)
    fields[name] = make("rekeyd." .. name, label, ...)
end

define(ProtoField.uint8, "version", "Version")
define(ProtoField.uint8, "kind", "Kind", base.DEC, KINDS)
define(ProtoField.uint64, "group", "Group ID", base.HEX)
define(ProtoField.uint64, "epoch", "Epoch")
define(ProtoField.uint8, "scheme", "Scheme", base.DEC, { "lkh", "oft", "lkh-chain" })
define(ProtoField.uint8, "height", "Height")
define(ProtoField.uint8, "unit_height", "Unit height")
define(ProtoField.uint8, "stripes", "Stripes")
define(ProtoField.uint32, "members", "Members")
define(ProtoField.uint16, "body_size", "Body size")
define(ProtoField.uint16, "parity_share", "Parity share (thousandths)")
define(ProtoField.uint32, "stream_packets", "Data packets in the head stream")
define(ProtoField.bytes, "salt", "Salt")
define(ProtoField.bytes, "fingerprint", "Fingerprint")
define(ProtoField.bytes, "signature", "Signature")
define(ProtoField.uint16, "stream", "Stream")
define(ProtoField.uint32, "sequence", "Sequence number")
define(ProtoField.uint24, "block", "Block")
define(ProtoField.uint8, "parity_index", "Parity index")
define(ProtoField.bytes, "parity", "Parity")
define(ProtoField.uint16, "links", "Links")
define(ProtoField.uint16, "records", "Records")
define(ProtoField.none, "link", "Link")
define(ProtoField.uint32, "link.first_slot", "First slot")
define(ProtoField.uint32, "link.last_slot", "Last slot")
define(ProtoField.uint16, "link.stream", "Stream")
define(ProtoField.uint32, "link.sequence", "Sequence number")
define(ProtoField.bytes, "link.hash", "SHA-256")
define(ProtoField.none, "record", "Record")
define(ProtoField.uint8, "record.level", "Level")
define(ProtoField.uint32, "record.index", "Index")
define(ProtoField.uint8, "record.marks", "Marks", base.HEX)
define(ProtoField.bytes, "record.wrap", "Wrap")
define(ProtoField.uint64, "time_ms", "Gateway's time (ms since 1970)")
define(ProtoField.ipv4, "data_ipv4", "Data address")
define(ProtoField.ipv6, "data_ipv6", "Data address")
define(ProtoField.uint16, "data_port", "Data port")
define(ProtoField.uint8, "ip_version", "IP version")
define(ProtoField.uint64, "activation_ms", "Activation (ms)")
define(ProtoField.uint64, "grace_ms", "Grace (ms)")
define(ProtoField.uint64, "lifetime_ms", "Lifetime (ms)")
define(ProtoField.uint64, "heartbeat_ms", "Heartbeat (ms)")
define(ProtoField.bytes, "tagged", "Tagged fields")
define(ProtoField.uint32, "slot", "Slot")
define(ProtoField.bytes, "nonce", "Request nonce")
define(ProtoField.bytes, "padding", "Padding")
define(ProtoField.bytes, "mac", "MAC")
define(ProtoField.uint64, "key_age_ms", "Key age (ms)")
define(ProtoField.bytes, "cipher_nonce", "Cipher nonce")
define(ProtoField.bytes, "ciphertext", "Ciphertext")
define(ProtoField.bytes, "tag", "Tag")
define(ProtoField.uint8, "reason", "Reason", base.DEC, { "Not recognised", "Request too short" })
define(ProtoField.bytes, "sender", "Sender ID")
define(ProtoField.uint64, "sender_sequence", "Sender's sequence number")

---The bits of a record's marks from the lowest: name, label, and whether a wrap goes with it.
---@type { [1]: string, [2]: string, [3]: boolean }[]
local MARKS = {
    { "record.left", "Members on the left", false },
    { "record.right", "Members on the right", false },
    { "record.left_wrap", "Wrap for the left", true },
    { "record.right_wrap", "Wrap for the right", true },
    { "record.step", "Step", false },
    { "record.reblind", "Re-blind", true },
    { "record.reblind_right", "The right side re-blinds", false },
    { "record.explicit", "Node follows", false },
}
for place, mark in ipairs(MARKS) do
    define(ProtoField.bool, mark[1], mark[2], 8, nil, math.floor(2 ^ (place - 1)))
end
rekeyd.fields = fields

local malformed =
    ProtoExpert.new("rekeyd.malformed", "Malformed datagram", expert.group.MALFORMED, expert.severity.ERROR)
rekeyd.experts = { malformed }

---The part of a datagram that is still to be read.
---@class Reader
---@field tvb Tvb
---@field at integer
local Reader = {}
Reader.__index = Reader

---The next bytes, which stay unread.
---@param bytes integer
---@return TvbRange
function Reader:peek(bytes)
    if bytes < 0 or self.at + bytes > self.tvb:len() then
        error("The datagram is cut short", 0)
    end
    return self.tvb(self.at, bytes)
end

---Reads the next bytes and shows them as a field.
---@param tree TreeItem
---@param name string
---@param bytes integer
---@return TvbRange, TreeItem
function Reader:show(tree, name, bytes)
    local range = self:peek(bytes)
    self.at = self.at + bytes
    return range, tree:add(fields[name], range)
end

---Shows, as one field, everything but the last `kept` bytes.
---@param tree TreeItem
---@param name string
---@param kept integer
function Reader:show_rest(tree, name, kept)
    local bytes = self.tvb:len() - self.at - kept
    if bytes ~= 0 then
        self:show(tree, name, bytes)
    end
end

---@class Node
---@field level integer
---@field index integer

---@param reader Reader
---@param tree TreeItem
---@param previous Node?
---@return Node
local function show_record(reader, tree, previous)
    local start = reader.at
    local record = tree:add(fields.record, reader:peek(1))
    local marks, marks_item = reader:show(record, "record.marks", 1)
    local wraps = 0
    for place, mark in ipairs(MARKS) do
        marks_item:add(fields[mark[1]], marks)
        wraps = wraps + (mark[3] and marks:bitfield(8 - place, 1) or 0)
    end

    local node, source = nil, marks
    if marks:bitfield(0, 1) == 1 then
        source, reader.at = reader:peek(4), reader.at + 4
        local number, level = source:uint(), 0
        while number > 0 and number % 2 == 0 do
            number, level = math.floor(number / 2), level + 1
        end
        node = number > 0 and { level = level, index = math.floor(number / 2) } or nil
    elseif previous then
        node = { level = previous.level + 1, index = math.floor(previous.index / 2) }
    end
    if not node then
        error("A record names no node", 0)
    end
    record:add(fields["record.level"], source, node.level):set_generated()
    record:add(fields["record.index"], source, node.index):set_generated()

    for _ = 1, wraps do
        reader:show(record, "record.wrap", WRAP_BYTES)
    end
    record:set_len(reader.at - start)
    record:append_text(string.format(": level %d, index %d, wraps %d", node.level, node.index, wraps))
    return node
end

---@param stream integer
---@return string
local function stream_name(stream)
    return stream == HEAD_STREAM and "head stream" or "stripe " .. stream
end

---@param reader Reader
---@param tree TreeItem
---@return string summary
local function show_items(reader, tree)
    local links, records = reader:show(tree, "links", 2):uint(), reader:show(tree, "records", 2):uint()
    for _ = 1, links do
        local link = tree:add(fields.link, reader:peek(LINK_BYTES))
        local first = reader:show(link, "link.first_slot", 4):uint()
        local last = reader:show(link, "link.last_slot", 4):uint()
        local stream = reader:show(link, "link.stream", 2):uint()
        local sequence = reader:show(link, "link.sequence", 4):uint()
        reader:show(link, "link.hash", 32)
        link:append_text(string.format(": slots %d to %d, %s, packet %d", first, last, stream_name(stream), sequence))
    end
    local node = nil ---@type Node?
    for _ = 1, records do
        node = show_record(reader, tree, node)
    end
    return string.format("links %d, records %d", links, records)
end

---@param reader Reader
---@param tree TreeItem
---@return string summary
local function show_slot_and_nonce(reader, tree)
    local slot = reader:show(tree, "slot", 4):uint()
    reader:show(tree, "nonce", 16)
    return "slot " .. slot
end

---For each kind, shows what follows the prefix and returns a summary.
---@type table<string, fun(reader: Reader, tree: TreeItem): string>
local BODIES = {
    ["Head"] = function(reader, tree)
        for _, name in ipairs({ "scheme", "height", "unit_height", "stripes" }) do
            reader:show(tree, name, 1)
        end
        local members = reader:show(tree, "members", 4):uint()
        reader:show(tree, "body_size", 2)
        reader:show(tree, "parity_share", 2)
        reader:show(tree, "stream_packets", 4)
        reader:show(tree, "salt", 11)
        reader:show(tree, "fingerprint", 16)
        local items = show_items(reader, tree)
        reader:show(tree, "signature", SIGNATURE_BYTES)
        return string.format("members %d, %s", members, items)
    end,
    ["Data"] = function(reader, tree)
        local stream, sequence = reader:show(tree, "stream", 2):uint(), (reader:show(tree, "sequence", 4))
        tree:add(fields.block, sequence, math.floor(sequence:uint() / BLOCK_PACKETS)):set_generated()
        local items = show_items(reader, tree)
        reader:show_rest(tree, "padding", 0)
        return string.format("%s, packet %d, %s", stream_name(stream), sequence:uint(), items)
    end,
    ["Parity"] = function(reader, tree)
        local stream, block = reader:show(tree, "stream", 2):uint(), reader:show(tree, "block", 3):uint()
        local index = reader:show(tree, "parity_index", 1):uint()
        reader:show_rest(tree, "parity", 0)
        return string.format("%s, block %d, index %d", stream_name(stream), block, index)
    end,
    ["Heartbeat"] = function(reader, tree)
        local height = reader:show(tree, "height", 1):uint()
        reader:show(tree, "time_ms", 8)
        reader:show(tree, "signature", SIGNATURE_BYTES)
        return "height " .. height
    end,
    ["Catch-up request"] = function(reader, tree)
        local summary = show_slot_and_nonce(reader, tree)
        reader:show_rest(tree, "padding", 32)
        reader:show(tree, "mac", 32)
        return summary
    end,
    ["Catch-up reply"] = function(reader, tree)
        local summary = show_slot_and_nonce(reader, tree)
        reader:show(tree, "salt", 11)
        reader:show(tree, "height", 1)
        reader:show(tree, "key_age_ms", 8)
        reader:show(tree, "cipher_nonce", 12)
        reader:show_rest(tree, "ciphertext", 16 + SIGNATURE_BYTES)
        reader:show(tree, "tag", 16)
        reader:show(tree, "signature", SIGNATURE_BYTES)
        return summary
    end,
    ["Catch-up refusal"] = function(reader, tree)
        local summary = show_slot_and_nonce(reader, tree)
        reader:show(tree, "reason", 1)
        reader:show(tree, "height", 1)
        reader:show(tree, "signature", SIGNATURE_BYTES)
        return summary
    end,
    ["Sealed"] = function(reader, tree)
        reader:show(tree, "sender", 16)
        local sequence = reader:show(tree, "sender_sequence", 8):uint64()
        reader:show_rest(tree, "ciphertext", 16)
        reader:show(tree, "tag", 16)
        return "sequence number " .. tostring(sequence)
    end,
    ["Notice"] = function(reader, tree)
        local is_ipv4 = reader:show(tree, "ip_version", 1):uint() == 4
        reader:show(tree, is_ipv4 and "data_ipv4" or "data_ipv6", is_ipv4 and 4 or 16)
        reader:show(tree, "data_port", 2)
        reader:show(tree, "activation_ms", 8)
        reader:show(tree, "grace_ms", 8)
        local lifetime = reader:show(tree, "lifetime_ms", 8):uint64()
        reader:show(tree, "heartbeat_ms", 8)
        reader:show_rest(tree, "tagged", SIGNATURE_BYTES)
        reader:show(tree, "signature", SIGNATURE_BYTES)
        return "lifetime " .. tostring(lifetime) .. " ms"
    end,
}

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return boolean recognised
local function dissect(tvb, pinfo, root)
    local kind = tvb:len() >= PREFIX_BYTES and tvb:raw(0, 3) == "RK\1" and KINDS[tvb(3, 1):uint()]
    if not kind then
        return false
    end
    local reader, tree = setmetatable({ tvb = tvb, at = 2 }, Reader), root:add(rekeyd, tvb())
    reader:show(tree, "version", 1)
    reader:show(tree, "kind", 1)
    reader:show(tree, "group", 8)
    local epoch = reader:show(tree, "epoch", 8):uint64()
    local sound, summary = pcall(BODIES[kind], reader, tree)
    if not sound then
        tree:add_proto_expert_info(malformed, summary)
    end
    pinfo.cols.protocol = "rekeyd"
    pinfo.cols.info = string.format("%s, epoch %s: %s", kind, tostring(epoch), summary)
    return true
end

---For "Decode As", where another dissector has claimed the port.
---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer bytes
function rekeyd.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root) and tvb:len() or 0
end

rekeyd:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(rekeyd)
