// Lists the dataset's files, and shows the one that the visitor chooses.
import { showMap } from "./map.js";
import { Client, privateUrls } from "./pcbr.min.js";
import settings from "./settings.js";
import { element, formatSize, make, markChosen, showTraffic } from "./views.js";

let closeMap;

function showError(error) {
  element("problem").textContent = `${error.message ?? error}. Is the demo still running?`;
}

/** Makes the element that shows a file: a box for a map, a picture, a player or a paragraph. */
async function makeViewer(name, src) {
  const onerror = () => showError(`${name} could not be shown`);
  if (name.endsWith(".pmtiles")) {
    return make("div", { className: "map" });
  }
  if (name.endsWith(".jpg")) {
    return make("img", { src, alt: name, onerror });
  }
  if (name.endsWith(".mp4")) {
    return make("video", { src, controls: true, muted: true, autoplay: true, loop: true, onerror });
  }
  const response = await fetch(src);
  return make("p", { textContent: await response.text() });
}

/** Stops the map or the video, whose traffic would count towards the next file's. */
function closeViewer() {
  closeMap?.();
  closeMap = undefined;
  const video = element("stage").querySelector("video");
  video?.removeAttribute("src");
  video?.load();
}

function makeFileButton(file, urlOf) {
  const button = make("button", { type: "button" });
  button.append(make("span", { textContent: file.name }));
  button.append(make("small", { textContent: formatSize(file.size) }));
  button.onclick = async () => {
    markChosen(button);
    element("problem").textContent = "";
    try {
      const url = urlOf(file.name);
      const viewer = await makeViewer(file.name, url);
      closeViewer();
      element("stage").replaceChildren(viewer);
      if (viewer.className === "map") closeMap = showMap(viewer, url, showError);
    } catch (error) {
      showError(error);
    }
  };
  return button;
}

async function main() {
  // This client only lists the files. The worker has its own, which reads them.
  const client = await Client.connect(settings.servers, { dataset: settings.dataset });
  const [files, urlOf] = await Promise.all([client.files(), privateUrls("worker.js")]);
  client.close();

  element("total").textContent = `${files.length} files, ${formatSize(client.info.dataBytes)}`;
  showTraffic(client.info, settings.servers);
  for (const file of files) {
    element("files").append(makeFileButton(file, urlOf));
  }
  element("files").firstChild.click();
}

main().catch(showError);
