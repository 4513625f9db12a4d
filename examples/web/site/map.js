// Shows a PMTiles file with Leaflet, and what each screenful of it costs. Both libraries are
// unchanged, and know nothing of pcbr: they get a URL.
import { element, formatSize } from "./views.js";

const { L, pmtiles } = globalThis;
const START = [22, -20]; // latitude and longitude
const WORLD = [
  [-85, -180],
  [85, 180],
];

/** Counts tiles and traffic afresh whenever the map starts to move. */
function showScreenfulCost(map, layer) {
  let cost;

  function show() {
    element("screenful-tiles").textContent = cost.tiles;
    element("screenful-count").textContent = cost.retrievals;
    element("screenful-down").textContent = formatSize(cost.down);
    element("screenful-up").textContent = formatSize(cost.up);
  }

  function reset() {
    cost = { tiles: 0, retrievals: 0, down: 0, up: 0 };
    show();
  }

  const channel = new BroadcastChannel("traffic");
  channel.onmessage = (event) => {
    const { up = 0, down = 0, queries } = event.data;
    cost.up += up;
    cost.down += down;
    if (queries) cost.retrievals += 1;
    show();
  };
  layer.on("tileload", () => {
    cost.tiles += 1;
    show();
  });
  map.on("movestart", reset);
  map.on("unload", () => {
    channel.close();
    element("screenful").hidden = true;
  });
  reset();
  element("screenful").hidden = false;
}

/** Shows the map at `url` in `container`, which is in the page. Returns a function that ends it. */
export function showMap(container, url, onError) {
  const archive = new pmtiles.PMTiles(url);
  const map = L.map(container, { minZoom: 2, maxZoom: 3, maxBounds: WORLD, maxBoundsViscosity: 1 });
  map.attributionControl.setPrefix("Leaflet and PMTiles");
  map.setView(START, map.getMaxZoom());
  const layer = pmtiles.leafletRasterLayer(archive, { noWrap: true, bounds: WORLD });
  layer.on("tileerror", () => onError("A tile could not be shown"));
  archive.getHeader().catch(onError);
  showScreenfulCost(map, layer);
  layer.addTo(map);
  return () => map.remove();
}
