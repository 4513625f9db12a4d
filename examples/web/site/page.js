import { Client, privateUrls } from "./pcbr.min.js";
import settings from "./settings.js";
import { showTraffic, size } from "./views.js";

const element = (id) => document.getElementById(id);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

function fail(error) {
  element("problem").textContent = `${error.message ?? error}. Is the demo still running?`;
}

async function viewer(name, src) {
  const onerror = () => fail(`${name} could not be shown`);
  if (name.endsWith(".jpg")) return make("img", { src, alt: name, onerror });
  if (name.endsWith(".mp4")) {
    return make("video", { src, controls: true, muted: true, autoplay: true, loop: true, onerror });
  }
  return make("p", { textContent: await (await fetch(src)).text() });
}

async function main() {
  const client = await Client.connect(settings.servers, { dataset: settings.dataset });
  const [files, url] = await Promise.all([client.files(), privateUrls("worker.js")]);
  client.close();
  element("total").textContent = `${files.length} files, ${size(client.info.dataBytes)}`;
  showTraffic(client.info, settings.servers);
  for (const { name, size: bytes } of files) {
    const button = make("button", { type: "button" });
    button.append(make("span", { textContent: name }), make("small", { textContent: size(bytes) }));
    button.onclick = () => {
      for (const each of element("files").children) each.ariaPressed = each === button;
      element("problem").textContent = "";
      viewer(name, url(name)).then((shown) => element("stage").replaceChildren(shown), fail);
    };
    element("files").append(button);
  }
  element("files").firstChild.click();
}

main().catch(fail);
