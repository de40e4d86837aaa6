// The type of a dashboard's JSON, put together from Grafana's published schema.

import type * as grafana from "@grafana/schema";
import type * as heatmap from "@grafana/schema/dist/esm/raw/composable/heatmap/panelcfg/x/HeatmapPanelCfg_types.gen";
import type * as stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as timeseries from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

/** JSON spells an enum's member as its value. */
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;

/** The package has no type for Prometheus's own fields, so these four are ours. */
interface Query extends grafana.DataQuery {
  expr: string;
  legendFormat?: string;
  instant?: boolean;
  format?: "time_series" | "table" | "heatmap";
}

/** The schema lets any panel have any options. This ties them to the panel's type. */
interface PanelOf<Type, Options, Custom> extends Omit<grafana.Panel, "type" | "options" | "fieldConfig" | "targets"> {
  type: Type;
  options: Options;
  targets: Query[];
  fieldConfig: Omit<grafana.FieldConfigSource, "defaults"> & {
    defaults: Omit<grafana.FieldConfig, "custom"> & { custom?: Custom };
  };
}

type Panel =
  | PanelOf<"heatmap", heatmap.Options, heatmap.FieldConfig>
  | PanelOf<"stat", stat.Options, never>
  | PanelOf<"table", table.Options, table.FieldConfig>
  | PanelOf<"timeseries", timeseries.Options, timeseries.FieldConfig>;

type Row = Omit<grafana.RowPanel, "panels"> & { panels: Panel[] };

export type Dashboard = Json<Omit<grafana.Dashboard, "panels"> & { panels: (Panel | Row)[] }>;
