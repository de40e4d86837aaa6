read_globals = { "DissectorTable", "Proto", "ProtoExpert", "ProtoField", "base", "expert" }
files["api.lua"] = { globals = read_globals }
