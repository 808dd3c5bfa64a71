// OHIF's settings for a gmctf-node. docs/ohif.md says where this file goes.

// The node's address. Empty: this site, with nginx.conf passing DICOMweb on. Otherwise the node
// must list this site in http.allowed_origins.
const NODE = "";

function source(sourceName, friendlyName, root) {
  return {
    namespace: "@ohif/extension-default.dataSourcesModule.dicomweb",
    sourceName,
    configuration: {
      name: sourceName,
      friendlyName,
      qidoRoot: NODE + root,
      wadoRoot: NODE + root,
      imageRendering: "wadors",
      thumbnailRendering: "wadors",
      // Left to itself OHIF asks for the second only, and gets uncompressed frames.
      acceptHeader: [
        'multipart/related; type="image/jls"',
        'multipart/related; type="application/octet-stream"; transfer-syntax=*',
      ],
      enableStudyLazyLoad: true,
      qidoSupportsIncludeField: true,
      supportsFuzzyMatching: false,
      supportsWildcard: true,
      supportsReject: false,
      bulkDataURI: { enabled: true },
    },
  };
}

window.config = {
  routerBasename: "/",
  extensions: [],
  modes: [],
  showStudyList: true,
  showLoadingIndicator: true,
  maxNumberOfWebWorkers: 3,
  defaultDataSourceName: "original",
  dataSources: [
    source("original", "Originals", "/dicom-web"),
    source("preview", "Previews, not for diagnosis", "/dicom-web-preview"),
    source("quick", "Quick looks, not for diagnosis", "/dicom-web-quick"),
  ],
};

// OHIF has no setting that lets the browser send its password to another site.
if (NODE) {
  const isNode = (url) => String(url).startsWith(`${NODE}/`);
  const { open } = XMLHttpRequest.prototype;
  XMLHttpRequest.prototype.open = function (method, url, ...more) {
    open.call(this, method, url, ...more);
    if (isNode(url)) this.withCredentials = true;
  };
  const plainFetch = window.fetch;
  window.fetch = (url, options) =>
    plainFetch(url, isNode(url) ? { ...options, credentials: "include" } : options);
}
