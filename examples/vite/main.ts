// Shows the text of the file that the visitor names.
import { privateUrls } from "pcbr";
import workerUrl from "./worker.ts?worker&url";

const form = document.querySelector("form") as HTMLFormElement;
const input = document.querySelector("input") as HTMLInputElement;
const output = document.querySelector("pre") as HTMLPreElement;
const workerReady = privateUrls(workerUrl);

form.onsubmit = async (event) => {
  event.preventDefault();
  try {
    const urlOf = await workerReady;
    const response = await fetch(urlOf(input.value));
    output.textContent = await response.text();
  } catch (error) {
    output.textContent = String(error);
  }
};
