"use strict";

// The part of the world that a map shows, in Web Mercator. A *place* is [x, y] on a world that is one
// unit wide, from 180° W and 85.05° N. Nearer the poles y goes on past 0 and 1, where no tiles are.
class Viewport {
  static EQUATOR_M = 40075017;
  static SMALLEST_SPAN_M = 100;
  static FINEST_M_PER_PX = 0.05;
  static SMALLEST_WORLD_PX = 128;
  // Room for the labels of marks, and for the scale bar.
  static MARGIN_PX = { x: 40, y: 56 };

  // `scale` is the width of the world in pixels.
  constructor(centre, scale, width, height) {
    Object.assign(this, { centre, scale, width, height });
  }

  static placeOf(lon, lat) {
    // A pole itself is infinitely far away.
    const radians = (Math.max(-89.999, Math.min(lat, 89.999)) * Math.PI) / 180;
    return [lon / 360 + 0.5, 0.5 - Math.asinh(Math.tan(radians)) / (2 * Math.PI)];
  }

  // The length of the parallel at y.
  static worldMetres(y) {
    return Viewport.EQUATOR_M / Math.cosh(2 * Math.PI * (y - 0.5));
  }

  // The world is cut open at the widest gap between the places, which need not be the antimeridian.
  static fitting(places, width, height) {
    const [xs, ys] = [0, 1].map((axis) => Float64Array.from(places, (place) => place[axis]).sort());
    let [west, gap] = [xs[0], xs[0] + 1 - xs.at(-1)];
    for (let i = 1; i < xs.length; i++) {
      if (xs[i] - xs[i - 1] > gap) [west, gap] = [xs[i], xs[i] - xs[i - 1]];
    }
    const centre = [west + (1 - gap) / 2, (ys[0] + ys.at(-1)) / 2];
    const smallest = Viewport.SMALLEST_SPAN_M / Viewport.worldMetres(centre[1]);
    const room = (pixels, margin, span) => Math.max(pixels - 2 * margin, 1) / Math.max(span, smallest);
    const { x, y } = Viewport.MARGIN_PX;
    const scale = Math.min(room(width, x, 1 - gap), room(height, y, ys.at(-1) - ys[0]));
    // In steps, so that a map of moving devices does not pulse.
    return new Viewport(centre, 2 ** (Math.floor(Math.log2(scale) * 8) / 8), width, height);
  }

  get metresPerPixel() {
    return Viewport.worldMetres(this.centre[1]) / this.scale;
  }

  // The pixel of a place, the shorter way round from the centre.
  project([x, y]) {
    const east = x - this.centre[0];
    return [
      this.width / 2 + (east - Math.round(east)) * this.scale,
      this.height / 2 + (y - this.centre[1]) * this.scale,
    ];
  }

  contains(x, y, margin = 0) {
    return x >= -margin && y >= -margin && x <= this.width + margin && y <= this.height + margin;
  }

  resized(width, height) {
    return new Viewport(this.centre, this.scale, width, height);
  }

  // With the map dragged by so many pixels.
  panned(dx, dy) {
    const [x, y] = [this.centre[0] - dx / this.scale, this.centre[1] - dy / this.scale];
    return new Viewport([x, Math.max(-1.4, Math.min(y, 2.4))], this.scale, this.width, this.height);
  }

  // What is at the pixel x, y stays there.
  zoomed(factor, x = this.width / 2, y = this.height / 2) {
    const most = Viewport.worldMetres(this.centre[1]) / Viewport.FINEST_M_PER_PX;
    const scale = Math.max(Viewport.SMALLEST_WORLD_PX, Math.min(this.scale * factor, most));
    const shift = 1 - scale / this.scale;
    const about = new Viewport(this.centre, scale, this.width, this.height);
    return about.panned((x - this.width / 2) * shift, (y - this.height / 2) * shift);
  }
}
