import "./tap.js"; // only to show the queries; a real site leaves it out
import { answerPrivately } from "./pcbr.min.js";
import settings from "./settings.js";

answerPrivately(settings.servers, { dataset: settings.dataset, window: 256 * 1024 });
