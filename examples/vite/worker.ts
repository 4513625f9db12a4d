// The service worker. It must stay beside index.html, where `vite dev` serves it from.
import { answerPrivately } from "pcbr";

const servers = import.meta.env.VITE_PCBR_SERVERS.split(",");
answerPrivately(servers, { dataset: import.meta.env.VITE_PCBR_DATASET });
