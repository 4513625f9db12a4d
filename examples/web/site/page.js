// Lists the dataset's files, and shows the one that the visitor chooses.
import { Client, privateUrls } from "./pcbr.min.js";
import settings from "./settings.js";
import { element, formatSize, make, markChosen, showTraffic } from "./views.js";

function showError(error) {
  element("problem").textContent = `${error.message ?? error}. Is the demo still running?`;
}

/** Makes the element that shows a file: a picture, a player or a paragraph. */
async function makeViewer(name, src) {
  const onerror = () => showError(`${name} could not be shown`);
  if (name.endsWith(".jpg")) {
    return make("img", { src, alt: name, onerror });
  }
  if (name.endsWith(".mp4")) {
    return make("video", { src, controls: true, muted: true, autoplay: true, loop: true, onerror });
  }
  const response = await fetch(src);
  return make("p", { textContent: await response.text() });
}

function makeFileButton(file, urlOf) {
  const button = make("button", { type: "button" });
  button.append(make("span", { textContent: file.name }));
  button.append(make("small", { textContent: formatSize(file.size) }));
  button.onclick = async () => {
    markChosen(button);
    element("problem").textContent = "";
    try {
      const viewer = await makeViewer(file.name, urlOf(file.name));
      element("stage").replaceChildren(viewer);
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
