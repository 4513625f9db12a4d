import { defineConfig } from "vite";

export default defineConfig({
  worker: {
    format: "es",
    // A service worker controls only the pages in and below its folder, so it cannot be in assets/.
    // Its name has no hash, so that an open page can still ask for it after a new build.
    rolldownOptions: { output: { entryFileNames: "[name].js" } },
  },
});
