---@meta
-- The parts of Wireshark's API that the dissector uses, for the type checker. It is not installed.

---@class Tvb
---@field len fun(self: Tvb): integer
---@field raw fun(self: Tvb, at: integer, bytes: integer): string
---@overload fun(at: integer?, bytes: integer?): TvbRange

---@class TvbRange
---@field len fun(self: TvbRange): integer
---@field uint fun(self: TvbRange): integer
---@field uint64 fun(self: TvbRange): userdata
---@field bitfield fun(self: TvbRange, at: integer, bits: integer): integer
---@field tvb fun(self: TvbRange): Tvb

---@class TreeItem
---@field add fun(self: TreeItem, field: ProtoField|Proto, range: TvbRange?, value: any?): TreeItem
---@field add_proto_expert_info fun(self: TreeItem, info: userdata, text: string)
---@field append_text fun(self: TreeItem, text: string): TreeItem
---@field set_generated fun(self: TreeItem): TreeItem
---@field set_len fun(self: TreeItem, bytes: integer): TreeItem

---@class Pinfo
---@field cols { protocol: string, info: string }

---@class Proto
---@field fields table<string, ProtoField>
---@field experts userdata[]
---@field dissector fun(tvb: Tvb, pinfo: Pinfo, root: TreeItem): integer
---@field register_heuristic fun(self: Proto, on: string, dissect: fun(tvb: Tvb, info: Pinfo, root: TreeItem): boolean)

---@class ProtoField

---@type fun(name: string, description: string): Proto
Proto = nil
---@type table<string, fun(filter: string, label: string, ...): ProtoField>
ProtoField = nil
---@type { new: fun(filter: string, text: string, group: integer, severity: integer): userdata }
ProtoExpert = nil
---@type { get: fun(name: string): { add_for_decode_as: fun(self: table, protocol: Proto) } }
DissectorTable = nil
---@type table<string, integer>
base = nil
---@type { group: table<string, integer>, severity: table<string, integer> }
expert = nil
